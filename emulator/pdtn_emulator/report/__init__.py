"""Reports: a page of words and plots made from a result folder, drawn in a browser or as figures."""
