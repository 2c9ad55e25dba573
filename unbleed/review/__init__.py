"""`unbleed review`: look over a book's or a leaf's results in the browser, and correct them."""
