"""The leaders, their study files and their scenarios."""
