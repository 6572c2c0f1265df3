"""du/dt, from a back end, a sensor and a mass solver."""
