//! Unit vectors, and the arithmetic of the in-memory search.

use wide::{i16x8, i32x4};

/// What 1.0 becomes in a `Matrix`. The dot product of two unit vectors then fits an `i32`.
const UNIT: f32 = i16::MAX as f32;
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
pub struct Matrix(Vec<Vec<i16x8>>);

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

    fn quantize(&self) -> Vec<i16x8> {
        let lanes = |values: &[f32]| {
            let mut lanes = [0; 8];
            for (lane, value) in lanes.iter_mut().zip(values) {
                *lane = (value * UNIT + 0.5_f32.copysign(*value)) as i16;
            }
            i16x8::from_array(lanes)
        };
        self.0.chunks(8).map(lanes).collect()
    }
}

impl Matrix {
    pub fn new(rows: &[Vector]) -> Self {
        Self(rows.iter().map(Vector::quantize).collect())
    }

    /// The nearest row for each query.
    pub fn nearest(&self, queries: &[Vector]) -> Vec<Neighbour> {
        let mut best = vec![(0, i32::MIN); queries.len()];
        self.for_each_product(queries, |query, row, product| {
            if product > best[query].1 {
                best[query] = (row, product);
            }
        });
        best.into_iter()
            .map(|(position, product)| Neighbour { position, distance: distance(product) })
            .collect()
    }

    /// The distance to every row.
    pub fn distances(&self, query: &Vector) -> Vec<f32> {
        let mut distances = Vec::with_capacity(self.0.len());
        self.for_each_product(std::slice::from_ref(query), |_, _, product| distances.push(distance(product)));
        distances
    }

    fn for_each_product(&self, queries: &[Vector], mut visit: impl FnMut(usize, usize, i32)) {
        let queries = Self::new(queries).0;
        for (number, block) in queries.chunks(BLOCK).enumerate() {
            // A short last block is filled up with repeats, whose products are dropped.
            let full = std::array::from_fn(|at| block[at % block.len()].as_slice());
            for (position, row) in self.0.iter().enumerate() {
                for (at, product) in products(row, full).into_iter().enumerate().take(block.len()) {
                    visit(number * BLOCK + at, position, product);
                }
            }
        }
    }
}

fn products(row: &[i16x8], [a, b, c, d]: [&[i16x8]; BLOCK]) -> [i32; BLOCK] {
    let mut sums = [i32x4::ZERO; BLOCK];
    for ((((row, a), b), c), d) in row.iter().zip(a).zip(b).zip(c).zip(d) {
        sums = [sums[0] + a.dot(*row), sums[1] + b.dot(*row), sums[2] + c.dot(*row), sums[3] + d.dot(*row)];
    }
    let [a, b, c, d] = i32x4::transpose(sums);
    (a + b + c + d).to_array()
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
            for (query, found) in queries.iter().zip(matrix.nearest(&queries)) {
                let least = rows.iter().map(|row| row.distance(query)).fold(2.0, f32::min);
                assert!((found.distance - least).abs() < 1e-4);
                assert!((rows[found.position].distance(query) - least).abs() < 2e-4);
                assert_eq!(matrix.distances(query)[found.position], found.distance);
            }
        }
    }

    #[test]
    fn the_extremes_do_not_overflow() {
        let vector = |sign: f32| Vector::new(vec![sign * 1e30, 0.0]).unwrap();
        assert_eq!(Matrix::new(&[vector(1.0), vector(-1.0)]).distances(&vector(-1.0)), [2.0, 0.0]);
    }

    #[test]
    fn values_with_no_direction_make_no_vector() {
        assert!(Vector::new(vec![0.0; 4]).is_none());
        assert!(Vector::new(vec![f32::NAN, 1.0]).is_none());
    }
}
