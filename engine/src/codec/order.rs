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

/// Iterators that give their items in an order which the collection's own history sets.
const ORDERED_SOURCES: [&str; 11] = [
    "alloc::collections::btree::",
    "alloc::collections::linked_list::",
    "alloc::collections::vec_deque::",
    "alloc::vec::",
    "core::array::",
    "core::ops::range::",
    "core::slice::",
    "hashlink::",
    "imbl::ord::",
    "imbl::vector::",
    "indexmap::",
];

/// Whether an iterator takes its order from a list or a sorted collection.
pub(super) fn is_ordered_iterator(type_name: &str) -> bool {
    let Some((path, arguments)) = type_name.split_once('<') else {
        return false;
    };
    match path.strip_prefix("core::iter::adapters::") {
        Some(adapter) => match adapter.rsplit("::").next() {
            Some("Cloned" | "Copied" | "Enumerate" | "Map" | "Rev") => {
                is_ordered_iterator(arguments)
            }
            Some("Chain" | "Zip") => is_ordered_iterator(arguments) && !is_hashed(arguments),
            _ => false,
        },
        None => ORDERED_SOURCES
            .iter()
            .any(|source| path.starts_with(source)),
    }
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
