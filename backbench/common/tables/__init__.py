"""Tables as labs save them: sheets of cells, and the numbers and units in those."""
