"""The scenarios' markets, which the leaders see alike whether they last one hour or a day."""
