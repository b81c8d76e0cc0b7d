"""From clean arrays to draws, and from draws to intervals, hazards and residuals. Nothing here knows pandas."""
