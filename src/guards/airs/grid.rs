//! Lays items out so that a few scans, all side by side, tell which of them are blocked.

/// Items, by their number, in a square or a cube. Each item lies on one line of each axis.
pub struct Grid {
    /// The items on each row, then on each column, and in a cube then on each layer.
    lines: Vec<Vec<usize>>,
    /// The axis of each line.
    axes: Vec<u32>,
    dimensions: u32,
    items: usize,
}

/// The items that lie on blocked lines only.
#[derive(Debug, PartialEq)]
pub struct Crossings {
    pub cells: Vec<usize>,
    /// Whether no fewer of them could explain the blocked lines.
    pub are_all_at_fault: bool,
}

impl Grid {
    /// A square, unless that has more than `most_lines`. A cube has fewer lines, but each item is paid for three
    /// times, and several bad items give more false crossings.
    pub fn new(items: usize, most_lines: usize) -> Self {
        let square = Self::with_dimensions(items, 2);
        if square.lines.len() <= most_lines { square } else { Self::with_dimensions(items, 3) }
    }

    pub fn lines(&self) -> &[Vec<usize>] {
        &self.lines
    }

    /// Takes, for each line, whether it was blocked.
    pub fn crossings(&self, is_blocked: &[bool]) -> Crossings {
        let mut blocked_lines_of_item = vec![0; self.items];
        let mut blocked_lines_of_axis = vec![0; self.dimensions as usize];
        for line in (0..self.lines.len()).filter(|&line| is_blocked[line]) {
            blocked_lines_of_axis[self.axes[line] as usize] += 1;
            for &item in &self.lines[line] {
                blocked_lines_of_item[item] += 1;
            }
        }
        let cells: Vec<_> =
            (0..self.items).filter(|&item| blocked_lines_of_item[item] == self.dimensions).collect();
        let are_all_at_fault = blocked_lines_of_axis.into_iter().max() == Some(cells.len());
        Crossings { cells, are_all_at_fault }
    }

    fn with_dimensions(items: usize, dimensions: u32) -> Self {
        let mut side = 1_usize;
        while side.pow(dimensions) < items {
            side += 1;
        }
        let mut grid = Self { lines: Vec::new(), axes: Vec::new(), dimensions, items };
        for axis in 0..dimensions {
            let mut lines = vec![Vec::new(); side];
            for item in 0..items {
                lines[item / side.pow(dimensions - 1 - axis) % side].push(item);
            }
            lines.retain(|line| !line.is_empty());
            grid.axes.extend(lines.iter().map(|_| axis));
            grid.lines.append(&mut lines);
        }
        grid
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn crossings(grid: &Grid, bad: &[usize]) -> Crossings {
        grid.crossings(&Vec::from_iter(
            grid.lines().iter().map(|line| bad.iter().any(|item| line.contains(item))),
        ))
    }

    #[test]
    fn one_bad_item_is_found_wherever_it_is() {
        for (items, most_lines, lines) in [(9, 40, 6), (200, 37, 29), (200, 28, 18), (1000, 37, 30)] {
            let grid = Grid::new(items, most_lines);
            assert_eq!(grid.lines().len(), lines);
            for bad in 0..items {
                assert_eq!(crossings(&grid, &[bad]), Crossings { cells: vec![bad], are_all_at_fault: true });
            }
        }
    }

    #[test]
    fn bad_items_in_different_rows_and_columns_cross_at_good_ones_too() {
        let grid = Grid::new(9, 40);
        assert_eq!(crossings(&grid, &[0, 2]), Crossings { cells: vec![0, 2], are_all_at_fault: true });
        assert_eq!(crossings(&grid, &[0, 4]), Crossings { cells: vec![0, 1, 3, 4], are_all_at_fault: false });
    }
}
