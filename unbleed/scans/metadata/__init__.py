"""What a file says about its picture, in a form that any format can take."""
