//! The stored form of a matrix, which every version shares.

use serde::{Deserialize, Deserializer, Serialize, Serializer};

use crate::Matrix;

/// Values in one stored piece; serialisation formats limit a byte string to 4 GB.
const PIECE: usize = 1 << 24;

/// Stored as `(rows, cols, pieces)`, each piece a string of little-endian floats.
impl Serialize for Matrix {
    fn serialize<T: Serializer>(&self, serializer: T) -> std::result::Result<T::Ok, T::Error> {
        struct Piece<'a>(&'a [f64]);
        impl Serialize for Piece<'_> {
            fn serialize<T: Serializer>(&self, serializer: T) -> std::result::Result<T::Ok, T::Error> {
                serializer.serialize_bytes(&self.0.iter().flat_map(|v| v.to_le_bytes()).collect::<Vec<u8>>())
            }
        }
        (self.rows(), self.cols(), self.values().chunks(PIECE).map(Piece).collect::<Vec<_>>())
            .serialize(serializer)
    }
}

impl<'de> Deserialize<'de> for Matrix {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> std::result::Result<Self, D::Error> {
        let (rows, cols, pieces) = <(u32, u32, Vec<serde_bytes::ByteBuf>)>::deserialize(deserializer)?;
        // An empty matrix takes no room, so nothing else bounds the side that a damaged file declares.
        if rows.min(cols) == 0 && rows.max(cols) as usize > PIECE {
            return Err(serde::de::Error::custom(format!("an empty matrix cannot be {rows} by {cols}")));
        }
        let mut values = Vec::with_capacity(pieces.iter().map(|piece| piece.len() / 8).sum());
        for piece in pieces {
            values.extend(piece.as_chunks().0.iter().map(|&bytes| f64::from_le_bytes(bytes)));
        }
        Self::new(rows as usize, cols as usize, values).map_err(serde::de::Error::custom)
    }
}
