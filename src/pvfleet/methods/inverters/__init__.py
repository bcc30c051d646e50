"""Inverter evaluation: the Sandia protocol, IEC TS 63156, and the field."""
