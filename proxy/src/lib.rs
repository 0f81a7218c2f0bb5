//! The sidecar. A message goes one way: transport, message view, gate, journal, upstream, and
//! back through the gate.
