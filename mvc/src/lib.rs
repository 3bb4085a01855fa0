//! Self-stabilizing Byzantine multivalued consensus objects, with no I/O.
