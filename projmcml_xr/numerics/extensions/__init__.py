"""Fitted terms as functions of any rows, with what their bases leave out there."""
