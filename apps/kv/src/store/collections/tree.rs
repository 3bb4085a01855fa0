//! A sequence that is cloned in constant time, and read or changed at any index in logarithmic time.
//!
//! It is a B-tree whose branches count their items. Its shape depends on its history, and
//! nothing that leaves this module does.

use std::ops::Range;

use triomphe::Arc;

/// The most items of a leaf, and children of a branch.
const WIDTH: usize = 32;

#[derive(Clone)]
enum Node<T> {
    Leaf(Arc<Vec<T>>),
    Branch(Arc<Vec<Child<T>>>),
}

#[derive(Clone)]
struct Child<T> {
    len: usize,
    /// A copy of its last item, so that a search need not descend to compare.
    last: T,
    node: Node<T>,
}

/// The child that holds `index`, or the last, and the index within that child.
fn locate<T>(children: &[Child<T>], mut index: usize) -> (usize, usize) {
    let mut at = 0;
    while at + 1 < children.len() && index >= children[at].len {
        index -= children[at].len;
        at += 1;
    }
    (at, index)
}

fn halve<T>(items: &mut Vec<T>) -> Option<Arc<Vec<T>>> {
    let upper = (items.len() > WIDTH).then(|| items.split_off(WIDTH / 2))?;
    items.shrink_to_fit();
    Some(Arc::new(upper))
}

impl<T: Clone> Node<T> {
    fn width(&self) -> usize {
        match self {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.len(),
        }
    }

    fn last(&self) -> Option<&T> {
        match self {
            Node::Leaf(items) => items.last(),
            Node::Branch(children) => children.last().map(|child| &child.last),
        }
    }

    /// `None` if it is empty.
    fn into_child(self) -> Option<Child<T>> {
        let len = match &self {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Some(Child {
            len,
            last: self.last()?.clone(),
            node: self,
        })
    }

    /// Returns the upper half, if the node had to split.
    fn insert(&mut self, index: usize, item: T) -> Option<Child<T>> {
        let upper = match self {
            Node::Leaf(items) => {
                let items = Arc::make_mut(items);
                items.insert(index.min(items.len()), item);
                Node::Leaf(halve(items)?)
            }
            Node::Branch(children) => {
                let children = Arc::make_mut(children);
                let (at, index) = locate(children, index);
                let child = children.get_mut(at)?;
                let upper = child.node.insert(index, item);
                let was_last = index >= child.len;
                child.len += 1;
                child.len -= upper.as_ref().map_or(0, |upper| upper.len);
                if was_last || upper.is_some() {
                    child.last = child.node.last()?.clone();
                }
                children.insert(at + 1, upper?);
                Node::Branch(halve(children)?)
            }
        };
        upper.into_child()
    }

    fn remove(&mut self, index: usize) -> Option<T> {
        let children = match self {
            Node::Leaf(items) => {
                return (index < items.len()).then(|| Arc::make_mut(items).remove(index));
            }
            Node::Branch(children) => Arc::make_mut(children),
        };
        let (at, index) = locate(children, index);
        let child = children.get_mut(at)?;
        let item = child.node.remove(index)?;
        child.len -= 1;
        match child.node.last() {
            None => drop(children.remove(at)),
            Some(last) if index == child.len => child.last = last.clone(),
            Some(_) => {}
        }
        for left in [at, at.saturating_sub(1)] {
            if let Some([first, second]) = children.get(left..left + 2)
                && first.node.width() + second.node.width() <= WIDTH * 3 / 4
            {
                let second = children.remove(left + 1);
                children[left].absorb(second);
            }
        }
        Some(item)
    }
}

impl<T: Clone> Child<T> {
    /// Takes in its neighbour to the right, which is of the same height.
    fn absorb(&mut self, next: Child<T>) {
        self.len += next.len;
        self.last = next.last;
        match (&mut self.node, next.node) {
            (Node::Leaf(ours), Node::Leaf(theirs)) => {
                Arc::make_mut(ours).extend(Arc::unwrap_or_clone(theirs));
            }
            (Node::Branch(ours), Node::Branch(theirs)) => {
                Arc::make_mut(ours).extend(Arc::unwrap_or_clone(theirs));
            }
            _ => {}
        }
    }
}

#[derive(Clone)]
pub(super) struct Tree<T> {
    root: Node<T>,
    len: usize,
}

impl<T> Default for Tree<T> {
    fn default() -> Tree<T> {
        Tree {
            root: Node::Leaf(Arc::default()),
            len: 0,
        }
    }
}

impl<T: Clone> Tree<T> {
    pub fn len(&self) -> usize {
        self.len
    }

    /// The leaf that holds `index`, and the index of its first item.
    fn leaf(&self, index: usize) -> (&[T], usize) {
        let (mut node, mut within) = (&self.root, index);
        loop {
            match node {
                Node::Leaf(items) => return (items, index - within),
                Node::Branch(children) => {
                    let (at, rest) = locate(children, within);
                    let Some(child) = children.get(at) else {
                        return (&[], 0);
                    };
                    (node, within) = (&child.node, rest);
                }
            }
        }
    }

    pub fn get(&self, index: usize) -> Option<&T> {
        let (items, first) = self.leaf(index);
        items.get(index - first)
    }

    pub fn range(&self, range: Range<usize>) -> impl DoubleEndedIterator<Item = &T> {
        let (mut items, mut first): (&[T], usize) = (&[], 0);
        (range.start..range.end.min(self.len)).filter_map(move |index| {
            if !(first..first + items.len()).contains(&index) {
                (items, first) = self.leaf(index);
            }
            items.get(index - first)
        })
    }

    /// How many items are `before`. Those must all come first: if they do not, the answer
    /// depends on the tree's shape, and so differs between replicas.
    pub fn partition_point(&self, before: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut passed) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return passed + items.partition_point(&before),
                Node::Branch(children) => {
                    let at = children.partition_point(|child| before(&child.last));
                    passed += children[..at].iter().map(|child| child.len).sum::<usize>();
                    match children.get(at) {
                        Some(child) => node = &child.node,
                        None => return passed,
                    }
                }
            }
        }
    }

    pub fn insert(&mut self, index: usize, item: T) {
        self.len += 1;
        if let Some(upper) = self.root.insert(index, item) {
            let lower = std::mem::replace(&mut self.root, Node::Leaf(Arc::default()));
            let halves = lower.into_child().into_iter().chain([upper]);
            self.root = Node::Branch(Arc::new(halves.collect()));
        }
    }

    pub fn remove(&mut self, index: usize) -> Option<T> {
        let item = self.root.remove(index)?;
        self.len -= 1;
        while let Node::Branch(children) = &self.root
            && let [only] = &children[..]
        {
            self.root = only.node.clone();
        }
        Some(item)
    }
}

#[cfg(test)]
mod tests {
    use rand::{Rng, SeedableRng};

    use super::*;

    #[test]
    fn it_is_a_sorted_vector_whose_clones_stand_still() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        let (mut tree, mut model) = (Tree::<u32>::default(), Vec::new());
        let mut frozen = (tree.clone(), model.clone());
        for step in 0..80_000 {
            let item = rng.random_range(0..1 << 20);
            let at = model.partition_point(|other| *other < item);
            assert_eq!(tree.partition_point(|other| *other < item), at);
            assert_eq!(tree.get(at), model.get(at));
            if rng.random_bool([0.9, 0.05][step / 10_000 % 2]) {
                tree.insert(at, item);
                model.insert(at, item);
            } else {
                let at = [0, at, model.len().saturating_sub(1)][rng.random_range(0..3)];
                assert_eq!(
                    tree.remove(at),
                    (at < model.len()).then(|| model.remove(at))
                );
            }
            if step % 1000 == 0 {
                assert!(tree.range(0..tree.len()).eq(&model));
                assert!((frozen.0.range(0..usize::MAX).rev()).eq(frozen.1.iter().rev()));
                frozen = (tree.clone(), model.clone());
            }
        }
    }
}
