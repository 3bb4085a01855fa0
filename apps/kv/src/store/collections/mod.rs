//! What a key can hold besides a string. Each is cloned in constant time, and a change to one
//! element copies only the path to it.

mod hash;
mod list;
mod members;
mod sorted;
mod tree;

pub(super) use hash::Hash;
pub(super) use list::{End, List};
pub(super) use members::{Member, Members, Set};
pub(super) use sorted::{Score, Sorted};

use super::events::Classes;

/// What a key or an element takes in memory besides its bytes, about.
pub(super) const OVERHEAD: u64 = 80;

/// One of the kinds of [`Collection`].
pub(super) trait Kind: Default + Into<Collection> {
    const CLASS: Classes;
    fn of(collection: &Collection) -> Option<&Self>;
    fn of_mut(collection: &mut Collection) -> Option<&mut Self>;
}

macro_rules! kinds {
    ($($kind:ident $name:literal $class:ident,)*) => {
        #[derive(Clone)]
        pub(super) enum Collection { $($kind($kind),)* }

        impl Collection {
            /// As `TYPE` gives it.
            pub fn name(&self) -> &'static str {
                match self { $(Collection::$kind(_) => $name,)* }
            }

            pub fn class(&self) -> Classes {
                match self { $(Collection::$kind(_) => Classes::$class,)* }
            }

            pub fn len(&self) -> u64 {
                match self { $(Collection::$kind(inner) => inner.len() as u64,)* }
            }

            fn bytes(&self) -> u64 {
                match self { $(Collection::$kind(inner) => inner.bytes(),)* }
            }
        }

        $(impl From<$kind> for Collection {
            fn from(inner: $kind) -> Collection {
                Collection::$kind(inner)
            }
        }

        impl Kind for $kind {
            const CLASS: Classes = Classes::$class;

            fn of(collection: &Collection) -> Option<&$kind> {
                match collection {
                    Collection::$kind(inner) => Some(inner),
                    _ => None,
                }
            }

            fn of_mut(collection: &mut Collection) -> Option<&mut $kind> {
                match collection {
                    Collection::$kind(inner) => Some(inner),
                    _ => None,
                }
            }
        })*
    };
}

kinds! {
    Hash "hash" HASH,
    List "list" LIST,
    Set "set" SET,
    Sorted "zset" SORTED,
}

impl Collection {
    /// An estimate that is the same at every replica.
    pub fn memory(&self) -> u64 {
        (self.len().wrapping_add(2).wrapping_mul(OVERHEAD)).wrapping_add(self.bytes())
    }
}
