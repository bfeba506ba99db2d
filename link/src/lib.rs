//! How Slotway's parts listen and dial.
