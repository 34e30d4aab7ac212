"""The filter recursion and its relatives, written once for one state. Engines run them."""
