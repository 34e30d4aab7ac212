"""From measurements, inputs, times and noises in the forms that users have them, to the arrays that an engine reads.

`arguments` is the way in, and a `Log` comes out. Every other module reads one kind of argument.
"""
