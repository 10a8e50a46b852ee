//! Unit vectors, and the arithmetic of the in-memory search.

use wide::{i16x8, i32x4};

/// What 1.0 becomes in a `Matrix`. The dot product of two unit vectors then fits an `i32`.
const UNIT: f32 = i16::MAX as f32;
/// More than the error that rounding to integers brings.
const ROUNDING: f32 = 0.001;
/// Queries compared with a row at once, so that the row is loaded once for all of them.
const BLOCK: usize = 4;

/// A vector of length 1.
#[derive(Clone, Debug)]
pub struct Vector(Vec<f32>);

/// The rule nearest to a vector.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Neighbour {
    pub position: usize,
    /// Cosine distance, from 0 to 2.
    pub distance: f32,
}

/// Vectors as 16-bit integers: several times as quick to compare as floats, and exact to 0.0001.
pub struct Matrix(Vec<Row>);

/// In two halves, because the first often shows that the second can't make a match.
struct Row {
    head: Vec<i16x8>,
    tail: Vec<i16x8>,
    /// Rounded up.
    tail_length: i32,
}

impl Vector {
    /// `None` if the values have no direction, as for a text of which the model knows no word.
    pub fn new(mut values: Vec<f32>) -> Option<Self> {
        let length = values.iter().map(|&value| f64::from(value).powi(2)).sum::<f64>().sqrt();
        let scale = length.recip();
        values.iter_mut().for_each(|value| *value = (f64::from(*value) * scale) as f32);
        length.is_normal().then_some(Self(values))
    }

    pub fn values(&self) -> &[f32] {
        &self.0
    }

    pub fn distance(&self, other: &Self) -> f32 {
        1.0 - self.0.iter().zip(&other.0).map(|(a, b)| a * b).sum::<f32>()
    }

    fn quantize(&self) -> Row {
        let lanes = |values: &[f32]| {
            let mut lanes = [0; 8];
            for (lane, value) in lanes.iter_mut().zip(values) {
                *lane = (value * UNIT + 0.5_f32.copysign(*value)) as i16;
            }
            i16x8::from_array(lanes)
        };
        let mut head: Vec<_> = self.0.chunks(8).map(lanes).collect();
        let tail = head.split_off(head.len() / 2);
        let [squared, ..] = products(&tail, [&tail; BLOCK]).to_array();
        Row { head, tail, tail_length: squared.isqrt() + 1 }
    }
}

impl Matrix {
    pub fn new(rows: &[Vector]) -> Self {
        Self(rows.iter().map(Vector::quantize).collect())
    }

    /// The nearest row for each query, if it lies within this distance.
    pub fn nearest(&self, queries: &[Vector], within: f32) -> Vec<Option<Neighbour>> {
        let floor = ((1.0 - within - ROUNDING) * UNIT * UNIT) as i32;
        let queries = Self::new(queries).0;
        queries
            .chunks(BLOCK)
            .flat_map(|block| {
                // A short last block is filled up with repeats, whose results are dropped.
                let full = std::array::from_fn(|at| &block[at % block.len()]);
                self.nearest_above(full, floor).into_iter().take(block.len())
            })
            .collect()
    }

    fn nearest_above(&self, queries: [&Row; BLOCK], floor: i32) -> [Option<Neighbour>; BLOCK] {
        let (heads, tails) = (queries.map(|query| &query.head[..]), queries.map(|query| &query.tail[..]));
        let mut best = [floor; BLOCK];
        let mut nearest = [None; BLOCK];
        for (position, row) in self.0.iter().enumerate() {
            let head = products(&row.head, heads);
            let so_far = head.to_array();
            // The tails add at most the product of their lengths, so skipping them loses no match.
            if (0..BLOCK).all(|at| so_far[at] + queries[at].tail_length * row.tail_length <= best[at]) {
                continue;
            }
            for (at, product) in (head + products(&row.tail, tails)).to_array().into_iter().enumerate() {
                if product > best[at] {
                    best[at] = product;
                    nearest[at] = Some(Neighbour { position, distance: distance(product) });
                }
            }
        }
        nearest
    }
}

#[inline]
fn products(row: &[i16x8], [a, b, c, d]: [&[i16x8]; BLOCK]) -> i32x4 {
    let mut sums = [i32x4::ZERO; BLOCK];
    for ((((row, a), b), c), d) in row.iter().zip(a).zip(b).zip(c).zip(d) {
        sums = [sums[0] + a.dot(*row), sums[1] + b.dot(*row), sums[2] + c.dot(*row), sums[3] + d.dot(*row)];
    }
    let [a, b, c, d] = i32x4::transpose(sums);
    a + b + c + d
}

fn distance(product: i32) -> f32 {
    (1.0 - product as f32 / (UNIT * UNIT)).clamp(0.0, 2.0)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn integer_distances_agree_with_floats() {
        let mut random = fastrand::Rng::with_seed(1);
        for dimension in [3, 8, 250, 3072] {
            let mut vectors = |count| -> Vec<_> {
                let vector = |_| Vector::new((0..dimension).map(|_| random.f32() - 0.5).collect()).unwrap();
                (0..count).map(vector).collect()
            };
            let (rows, queries) = (vectors(9), vectors(7));
            let matrix = Matrix::new(&rows);
            for (query, found) in queries.iter().zip(matrix.nearest(&queries, 2.0)) {
                let found = found.unwrap();
                let least = rows.iter().map(|row| row.distance(query)).fold(2.0, f32::min);
                assert!((found.distance - least).abs() < 1e-4);
                assert!((rows[found.position].distance(query) - least).abs() < 2e-4);
                let within = |distance| matrix.nearest(std::slice::from_ref(query), distance)[0];
                assert_eq!((within(found.distance), within(found.distance - 0.01)), (Some(found), None));
            }
        }
    }

    #[test]
    fn the_extremes_do_not_overflow() {
        let vector = |sign: f32| Vector::new(vec![sign * 1e30, 0.0]).unwrap();
        let found = Matrix::new(&[vector(1.0)]).nearest(&[vector(-1.0), vector(1.0)], 2.0);
        assert_eq!(found.iter().map(|found| found.unwrap().distance).collect::<Vec<_>>(), [2.0, 0.0]);
    }

    #[test]
    fn values_with_no_direction_make_no_vector() {
        assert!(Vector::new(vec![0.0; 4]).is_none());
        assert!(Vector::new(vec![f32::NAN, 1.0]).is_none());
    }
}
