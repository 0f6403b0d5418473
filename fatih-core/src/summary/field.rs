//! Numbers and polynomials modulo the prime 2^61 - 1. Coefficients run from the constant upward.

pub const PRIME: u64 = (1 << 61) - 1;

pub fn add(a: u64, b: u64) -> u64 {
    let sum = a + b;
    sum.min(sum.wrapping_sub(PRIME))
}

pub fn sub(a: u64, b: u64) -> u64 {
    add(a, PRIME - b)
}

pub fn mul(a: u64, b: u64) -> u64 {
    let product = u128::from(a) * u128::from(b);
    add(product as u64 & PRIME, (product >> 61) as u64)
}

pub fn inverse(a: u64) -> u64 {
    (0..61).rev().fold(1, |power, bit| {
        let squared = mul(power, power);
        if (PRIME - 2) >> bit & 1 == 1 { mul(squared, a) } else { squared }
    })
}

pub fn dot(a: &[u64], b: impl IntoIterator<Item = u64>) -> u64 {
    a.iter().zip(b).fold(0, |sum, (&a, b)| add(sum, mul(a, b)))
}

pub fn evaluate(polynomial: &[u64], x: u64) -> u64 {
    polynomial.iter().rev().fold(0, |value, &coefficient| add(mul(value, x), coefficient))
}

/// The quotient and remainder by a monic `divisor`.
pub fn divide(mut rest: Vec<u64>, divisor: &[u64]) -> (Vec<u64>, Vec<u64>) {
    let degree = divisor.len() - 1;
    for at in (0..rest.len().saturating_sub(degree)).rev() {
        let factor = rest[at + degree];
        for (term, &coefficient) in rest[at..at + degree].iter_mut().zip(divisor) {
            *term = sub(*term, mul(factor, coefficient));
        }
    }
    let quotient = rest.split_off(degree.min(rest.len()));
    (quotient, trimmed(rest))
}

fn trimmed(mut polynomial: Vec<u64>) -> Vec<u64> {
    while polynomial.pop_if(|top| *top == 0).is_some() {}
    polynomial
}

fn product(a: &[u64], b: &[u64], modulus: &[u64]) -> Vec<u64> {
    let mut product = vec![0; a.len() + b.len()];
    for (at, &a) in a.iter().enumerate() {
        for (term, &b) in product[at..].iter_mut().zip(b) {
            *term = add(*term, mul(a, b));
        }
    }
    divide(product, modulus).1
}

/// The monic greatest common divisor of a monic `a` and any `b`.
fn gcd(mut a: Vec<u64>, mut b: Vec<u64>) -> Vec<u64> {
    while let Some(&top) = b.last() {
        let scale = inverse(top);
        b.iter_mut().for_each(|coefficient| *coefficient = mul(*coefficient, scale));
        let rest = divide(a, &b).1;
        (a, b) = (b, rest);
    }
    a
}

/// The roots of a monic polynomial, if it is a product of distinct linear factors.
///
/// This is Cantor and Zassenhaus's method: x + shift is a square at about half of the roots.
pub fn roots(polynomial: &[u64]) -> Option<Vec<u64>> {
    /// A true product fails to split this often once in 2^40 times.
    const SHIFTS: u64 = 40;
    let mut roots = Vec::new();
    let mut open = vec![(polynomial.to_vec(), 0)];
    while let Some((factor, shift)) = open.pop() {
        match factor[..] {
            [] | [_] => continue,
            [constant, _] => {
                roots.push(sub(0, constant));
                continue;
            }
            _ if shift == SHIFTS => return None,
            _ => {}
        }
        let base = [shift, 1];
        // The exponent (PRIME - 1) / 2 is sixty ones.
        let mut power = (0..60)
            .fold(vec![1], |power, _| product(&product(&power, &power, &factor), &base, &factor));
        // x^PRIME = x holds just where the roots are distinct and all in the field.
        if shift == 0 && product(&product(&power, &power, &factor), &base, &factor) != base {
            return None;
        }
        power.resize(power.len().max(1), 0);
        power[0] = sub(power[0], 1);
        let squares = gcd(factor.clone(), trimmed(power));
        open.push((divide(factor, &squares).0, shift + 1));
        open.push((squares, shift + 1));
    }
    Some(roots)
}
