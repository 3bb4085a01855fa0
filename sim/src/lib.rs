//! A deterministic simulator that attacks the smr engine.
