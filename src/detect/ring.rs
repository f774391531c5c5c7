//! Ring order: nodes by name, wrapping round. The node after a brick's own looks after it.

use crate::protocol::founding::name_order;

/// Sorts those who may act for `brick` by whose turn comes first. Its own node is the last.
pub fn turn<'a>(brick: &str, node: &'a str) -> (bool, (usize, &'a str)) {
    (name_order(node) <= name_order(brick), name_order(node))
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_next_name_comes_first_and_the_bricks_own_last() {
        let mut nodes = ["n-1", "n-10", "n-2", "n-3"];
        nodes.sort_by_key(|node| super::turn("n-2", node));
        assert_eq!(nodes, ["n-3", "n-10", "n-1", "n-2"]);
    }
}
