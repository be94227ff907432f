//! Orders and dominators of a directed graph, by the iteration of Cooper, Harvey and Kennedy.

use super::graph::Edges;

const UNREACHED: usize = usize::MAX;

/// The nodes that the starts reach, those of the first start first, and for each node the start that reached it.
pub fn reverse_postorder(successors: &[Edges], starts: impl Iterator<Item = usize>) -> (Vec<usize>, Vec<usize>) {
    let mut roots = vec![UNREACHED; successors.len()];
    let mut order = Vec::new();
    for start in starts {
        if roots[start] != UNREACHED {
            continue;
        }
        roots[start] = start;
        let first = order.len();
        let mut path = vec![(start, successors[start].iter())];
        while let Some((node, edges)) = path.last_mut() {
            if let Some(&next) = edges.find(|next| roots[**next] == UNREACHED) {
                roots[next] = start;
                path.push((next, successors[next].iter()));
            } else {
                order.push(*node);
                path.pop();
            }
        }
        order[first..].reverse();
    }
    (order, roots)
}

/// A node and those that it dominates, as a run of preorder numbers.
#[derive(Clone, Copy, Debug)]
pub struct Subtree {
    first: u32,
    len: u32,
}

impl Subtree {
    /// Of a node that no start reaches.
    const NONE: Self = Self { first: u32::MAX, len: 0 };

    pub fn dominates(self, inner: Self) -> bool {
        inner.first.wrapping_sub(self.first) < self.len
    }
}

pub struct Dominators {
    subtrees: Vec<Subtree>,
}

impl Dominators {
    pub fn new(successors: &[Edges], predecessors: &[Edges], starts: Vec<usize>) -> Self {
        // One more node leads to all starts. From here on, nodes go by their place in the order.
        let top = successors.len();
        let mut is_start = vec![false; top];
        starts.iter().for_each(|start| is_start[*start] = true);
        let joined: Vec<_> = successors.iter().cloned().chain([starts.into()]).collect();
        let (order, _) = reverse_postorder(&joined, [top].into_iter());
        let mut place = vec![UNREACHED; top + 1];
        order.iter().enumerate().for_each(|(index, node)| place[*node] = index);

        let mut parents = vec![UNREACHED; order.len()];
        parents[0] = 0;
        let mut changed = true;
        while std::mem::take(&mut changed) {
            for (index, &node) in order.iter().enumerate().skip(1) {
                let inputs = predecessors[node].iter().map(|it| place[*it]).chain(is_start[node].then_some(0));
                let known = inputs.filter(|it| *it != UNREACHED && parents[*it] != UNREACHED);
                let parent = known.reduce(|a, b| common_ancestor(&parents, a, b)).unwrap_or(0);
                changed |= std::mem::replace(&mut parents[index], parent) != parent;
            }
        }

        let mut sizes = vec![1; order.len()];
        for index in (1..order.len()).rev() {
            sizes[parents[index]] += sizes[index];
        }
        let mut next_free = vec![1; order.len()];
        let mut subtrees = vec![Subtree::NONE; top];
        for (index, &node) in order.iter().enumerate().skip(1) {
            let first = next_free[parents[index]];
            next_free[parents[index]] += sizes[index];
            next_free[index] = first + 1;
            subtrees[node] = Subtree { first, len: sizes[index] };
        }
        Self { subtrees }
    }

    pub fn subtree(&self, node: usize) -> Subtree {
        self.subtrees[node]
    }
}

fn common_ancestor(parents: &[usize], mut a: usize, mut b: usize) -> usize {
    while a != b {
        if a > b { a = parents[a] } else { b = parents[b] }
    }
    a
}

#[cfg(test)]
mod tests {
    use super::*;

    fn edges(lists: &[&[usize]]) -> Vec<Edges> {
        lists.iter().map(|list| Edges::from_slice(list)).collect()
    }

    #[test]
    fn neither_arm_of_a_branch_in_a_loop_dominates_the_join() {
        let successors = edges(&[&[1], &[2, 3], &[4], &[4], &[1], &[4]]);
        let predecessors = edges(&[&[], &[0, 4], &[1], &[1], &[2, 3, 5], &[]]);
        let tree = Dominators::new(&successors, &predecessors, vec![0]);
        let dominators_of =
            |node| (0..6).filter(|outer| tree.subtree(*outer).dominates(tree.subtree(node))).collect::<Vec<_>>();
        assert_eq!(dominators_of(4), [0, 1, 4]);
        assert_eq!(dominators_of(3), [0, 1, 3]);
        assert!(dominators_of(5).is_empty());
    }
}
