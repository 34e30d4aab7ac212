"""The calls that run a filter on a user's data.

Start at `pipeline`, which has ``run``, ``forecast`` and ``start``. A whole log is filtered in `batch`, smoothed in
`smoothing`, and labelled in `result`. `live` takes one step at a time. Each adds its own loop to a `Problem`.
"""
