"""Tables, exports and the web page of a comparison."""
