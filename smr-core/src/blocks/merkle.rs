//! Binary hash trees. A node with no sibling moves up as it is, so no leaf counts twice.
//!
//! Leaves are hashed under other purposes than nodes, and the number of leaves is
//! always signed with the root, so a path has one shape.

use crate::Digest;

/// Every level of a tree, the leaves first.
pub(super) struct Tree(Vec<Vec<Digest>>);

fn join(left: &Digest, right: &Digest) -> Digest {
    Digest::of("smr merkle node 1", &[&left.0, &right.0])
}

impl Tree {
    pub fn new(leaves: Vec<Digest>) -> Tree {
        let mut levels = vec![leaves];
        while let Some(level) = levels.last().filter(|level| level.len() > 1) {
            let (pairs, odd) = level.as_chunks();
            let parents = pairs.iter().map(|[left, right]| join(left, right));
            levels.push(parents.chain(odd.iter().copied()).collect());
        }
        Tree(levels)
    }

    pub fn root(&self) -> Digest {
        let top = self.0.last().and_then(|level| level.first());
        top.copied().unwrap_or_default()
    }

    /// The siblings on the way up from one leaf.
    pub fn path(&self, index: usize) -> Vec<Digest> {
        let levels = self.0.iter().enumerate();
        let siblings = levels.filter_map(|(depth, level)| level.get((index >> depth) ^ 1));
        siblings.copied().collect()
    }
}

/// The root that `path` leads to, if it is a path from leaf `index` of `count`.
pub(super) fn climb(
    leaf: Digest,
    mut index: u64,
    mut count: u64,
    path: &[Digest],
) -> Option<Digest> {
    if index >= count {
        return None;
    }
    let (mut node, mut path) = (leaf, path.iter());
    while count > 1 {
        if index % 2 == 1 {
            node = join(path.next()?, &node);
        } else if index + 1 < count {
            node = join(&node, path.next()?);
        }
        (index, count) = (index / 2, count.div_ceil(2));
    }
    path.next().is_none().then_some(node)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_path_proves_its_own_leaf_at_its_own_place_and_nothing_else() {
        for count in 1..=17 {
            let leaf = |index: u64| Digest::of("leaf", &[&index.to_le_bytes()]);
            let tree = Tree::new((0..count).map(leaf).collect());
            let root = Some(tree.root());
            for index in 0..count {
                let mut path = tree.path(index as usize);
                for claimed in 0..=count {
                    let proves = |leaf, place| climb(leaf, place, count, &path) == root;
                    assert_eq!(proves(leaf(index), claimed), claimed == index);
                    assert_eq!(proves(leaf(claimed), index), claimed == index);
                }
                path.push(leaf(0));
                assert_eq!(climb(leaf(index), index, count, &path), None);
            }
        }
    }
}
