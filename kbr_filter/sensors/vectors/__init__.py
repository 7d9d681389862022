"""Sensors that give a vector of numbers: radios, magnetometers, landmarks, joints."""
