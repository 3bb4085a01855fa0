//! The smr command.
