"""Results as a web page and figures."""
