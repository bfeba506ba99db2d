//! A B+ tree that counts, so that a position is as cheap to find as a key.
//!
//! The tree never compares items. Its user finds a rank with [`RankTree::partition_point`] and inserts
//! there, which keeps the sequence sorted.

use std::ops::Range;

const LEAF_WIDTH_MAX: usize = 64;
const BRANCH_WIDTH_MAX: usize = 32;

/// Nodes grow by this many places at a time, since doubling would leave most of them half empty.
const GROWTH_PLACES: usize = 8;

/// A sequence with insertion, removal and search in logarithmic time.
#[derive(Clone)]
pub struct RankTree<T> {
    root: Node<T>,
    length: usize,
}

#[derive(Clone)]
enum Node<T> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

#[derive(Clone)]
struct Child<T> {
    /// A copy of the subtree's first item. It is never stale, as a search may order by part of an item.
    first: T,
    count: usize,
    node: Node<T>,
}

impl<T> Default for RankTree<T> {
    fn default() -> Self {
        Self { root: Node::Leaf(Vec::new()), length: 0 }
    }
}

impl<T: Clone> RankTree<T> {
    /// The number of items for which `is_before` holds, given that they come first.
    pub fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => return rank + items.partition_point(is_before),
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|child| is_before(&child.first));
                    rank += count_of(&children[..index]);
                    node = &children[index].node;
                }
            }
        }
    }

    /// Inserts `item` so that it has `rank`.
    pub fn insert(&mut self, rank: usize, item: T) {
        assert!(rank <= self.length);
        self.length += 1;
        self.root.insert(rank, item);
        if let Some(right) = self.root.split_if_overfull() {
            let left = std::mem::replace(&mut self.root, Node::Leaf(Vec::new()));
            self.root = Node::Branch(vec![Child::new(left), right]);
        }
    }

    /// Removes the item at `rank`.
    pub fn remove(&mut self, rank: usize) -> T {
        assert!(rank < self.length);
        self.length -= 1;
        let item = self.root.remove(rank);
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            self.root = children.remove(0).node;
        }
        item
    }

    /// The items with these ranks.
    pub fn range(&self, ranks: Range<usize>) -> Items<'_, T> {
        assert!(ranks.is_empty() || ranks.end <= self.length);
        Items { root: &self.root, ranks, ahead: &[], behind: &[] }
    }
}

fn count_of<T>(children: &[Child<T>]) -> usize {
    children.iter().map(|child| child.count).sum()
}

/// The child that holds `rank`, or the last one, and the rank within it.
fn descend<T>(children: &[Child<T>], mut rank: usize) -> (usize, usize) {
    let mut index = 0;
    while index + 1 < children.len() && rank >= children[index].count {
        rank -= children[index].count;
        index += 1;
    }
    (index, rank)
}

fn insert_frugally<T>(items: &mut Vec<T>, index: usize, item: T) {
    if items.len() == items.capacity() {
        items.reserve_exact(GROWTH_PLACES);
    }
    items.insert(index, item);
}

fn split_in_half<T>(items: &mut Vec<T>) -> Vec<T> {
    let right = items.split_off(items.len() / 2);
    // Allocators may decline to shrink by half in place, so the left half moves too.
    let mut left = Vec::with_capacity(items.len());
    left.append(items);
    *items = left;
    right
}

impl<T: Clone> Child<T> {
    fn new(node: Node<T>) -> Self {
        let count = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => count_of(children),
        };
        Self { first: node.first().clone(), count, node }
    }
}

impl<T: Clone> Node<T> {
    fn first(&self) -> &T {
        match self {
            Self::Leaf(items) => &items[0],
            Self::Branch(children) => &children[0].first,
        }
    }

    fn is_underfull(&self) -> bool {
        match self {
            Self::Leaf(items) => items.len() < LEAF_WIDTH_MAX / 4,
            Self::Branch(children) => children.len() < BRANCH_WIDTH_MAX / 4,
        }
    }

    fn split_if_overfull(&mut self) -> Option<Child<T>> {
        Some(Child::new(match self {
            Self::Leaf(items) if items.len() >= LEAF_WIDTH_MAX => Self::Leaf(split_in_half(items)),
            Self::Branch(children) if children.len() >= BRANCH_WIDTH_MAX => {
                Self::Branch(split_in_half(children))
            }
            _ => return None,
        }))
    }

    fn insert(&mut self, rank: usize, item: T) {
        let children = match self {
            Self::Leaf(items) => return insert_frugally(items, rank, item),
            Self::Branch(children) => children,
        };
        let (index, rank) = descend(children, rank);
        let child = &mut children[index];
        if rank == 0 {
            child.first = item.clone();
        }
        child.count += 1;
        child.node.insert(rank, item);
        Self::split_child_if_overfull(children, index);
    }

    fn remove(&mut self, rank: usize) -> T {
        let children = match self {
            Self::Leaf(items) => return items.remove(rank),
            Self::Branch(children) => children,
        };
        let (index, rank) = descend(children, rank);
        let child = &mut children[index];
        child.count -= 1;
        let item = child.node.remove(rank);
        if rank == 0 {
            child.first = child.node.first().clone();
        }
        if child.node.is_underfull() {
            Self::merge_with_next(children, index.saturating_sub(1));
        }
        item
    }

    fn split_child_if_overfull(children: &mut Vec<Child<T>>, index: usize) {
        if let Some(right) = children[index].node.split_if_overfull() {
            children[index].count -= right.count;
            insert_frugally(children, index + 1, right);
        }
    }

    fn merge_with_next(children: &mut Vec<Child<T>>, index: usize) {
        let right = children.remove(index + 1);
        children[index].count += right.count;
        match (&mut children[index].node, right.node) {
            (Self::Leaf(left), Self::Leaf(right)) => left.extend(right),
            (Self::Branch(left), Self::Branch(right)) => left.extend(right),
            _ => unreachable!("siblings have the same height"),
        }
        Self::split_child_if_overfull(children, index);
    }
}

/// Iterates over a range of ranks from either end, with one descent for each leaf.
pub struct Items<'a, T> {
    root: &'a Node<T>,
    ranks: Range<usize>,
    ahead: &'a [T],
    behind: &'a [T],
}

impl<'a, T> Items<'a, T> {
    /// The leaf that holds `rank`, and the index there.
    fn leaf(&self, mut rank: usize) -> (&'a [T], usize) {
        let mut node = self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => {
                    let (index, inner_rank) = descend(children, rank);
                    (node, rank) = (&children[index].node, inner_rank);
                }
            }
        }
    }
}

impl<'a, T> Iterator for Items<'a, T> {
    type Item = &'a T;

    fn next(&mut self) -> Option<&'a T> {
        let rank = self.ranks.next()?;
        if self.ahead.is_empty() {
            let (leaf, index) = self.leaf(rank);
            self.ahead = &leaf[index..];
        }
        self.ahead.split_off_first()
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        self.ranks.size_hint()
    }
}

impl<T> DoubleEndedIterator for Items<'_, T> {
    fn next_back(&mut self) -> Option<Self::Item> {
        let rank = self.ranks.next_back()?;
        if self.behind.is_empty() {
            let (leaf, index) = self.leaf(rank);
            self.behind = &leaf[..=index];
        }
        self.behind.split_off_last()
    }
}
