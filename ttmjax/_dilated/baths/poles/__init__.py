"""The correlation functions of leads and rotating-wave baths, as sums over complex poles."""
