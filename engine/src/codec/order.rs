//! Tells from a collection's type name whether its order means anything.
//!
//! Serde does not say. The text of `std::any::type_name` is not a promise of the
//! compiler's, so the codec's tests pin each case.

/// Wrappers that serde looks through.
const TRANSPARENT: [&str; 7] = ["Arc", "Box", "Cow", "Mutex", "Rc", "RefCell", "RwLock"];

pub(super) fn is_hash_set(type_name: &str) -> bool {
    matches!(
        outermost(type_name),
        "HashSet" | "GenericHashSet" | "AHashSet"
    )
}

pub(super) fn is_ordered_map(type_name: &str) -> bool {
    matches!(
        outermost(type_name),
        "BTreeMap" | "OrdMap" | "GenericOrdMap" | "IndexMap" | "LinkedHashMap"
    )
}

/// Whether a collection that gets sorted is known to have no order of its own.
pub(super) fn is_hashed(type_name: &str) -> bool {
    is_hash_set(type_name)
        || matches!(
            outermost(type_name),
            "HashMap" | "GenericHashMap" | "AHashMap"
        )
        || type_name.contains("::hash::map::")
}

/// `HashSet` for `&alloc::sync::Arc<std::collections::HashSet<u8>>`.
fn outermost(type_name: &str) -> &str {
    let mut start = 0;
    for (at, byte) in type_name.bytes().enumerate() {
        match byte {
            b':' | b' ' | b'&' => start = at + 1,
            b'<' if TRANSPARENT.contains(&&type_name[start..at]) => start = at + 1,
            b'<' => return &type_name[start..at],
            b'[' | b'(' => break,
            _ => {}
        }
    }
    ""
}
