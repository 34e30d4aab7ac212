"""The calls that run a filter on a user's data.

Start at `pipeline`, which has ``run``, ``forecast`` and ``start``. A whole log is checked in `data`, filtered in
`batch`, smoothed in `smoothing`, and labelled in `result`. `live` takes one step at a time, and `fitting` runs a log
over and over. All of them reach an engine through `recursions`.
"""
