"""`dimension`, under its earlier name."""

from bayespen.inference.graph import dimension as dimension
