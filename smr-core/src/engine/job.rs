//! Work that is too slow for the ordering path.

/// Hashing or writing a state, or reading the disk back.
pub struct Job<S>(S);

/// A job's result.
pub struct Done<S>(#[allow(dead_code)] S);

impl<S> Job<S> {
    /// Does the work, on any thread.
    pub fn run(self) -> Done<S> {
        Done(self.0)
    }
}
