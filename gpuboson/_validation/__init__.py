"""Tests whether a device's events are boson sampling. docs/validation.md has the method.

The *model* is the device as the caller declares it. It and three classical *rivals* are the four
*hypotheses*. A *reference* is a set of events simulated under one hypothesis, and a *score* is a
number computed from one event. Most tests compare the scores of the observed events with those of a
reference. An event's *size* is its number of photons.

To follow one call, start at validate.py. It checks the events (given_events.py), may fit the device
(fit/), and draws and scores the references (data.py). Then verdict.py runs the tests
(hypothesis_tests.py), looks for the cause of a failure (causes.py), and returns the report.
"""
