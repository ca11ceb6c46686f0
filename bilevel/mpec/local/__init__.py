"""Local methods: they sharpen a point, and never prove anything about others."""
