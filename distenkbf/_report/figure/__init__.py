"""The standard figure, in the order in which it is read.

    page        the whole: its sections, its legend, a run's doubts; and saving it
    path        the data, the fitted path and the forecast
    fields      the same for many states, as images in space and time
    posterior   the parameters, singly and in pairs
    checks      the innovations
    online      the estimates as the data came in

`run` is a result as these see it, `marks` is what they draw with, and `sheet` places their panels.
"""
