//! A certificate's encoding.
//!
//! That of the first era is its seal and its path, as in the first release. That of a later era has
//! no signatures in its seal, which no valid one of the first has, and a third field with those and
//! the ancestry. So a reader knows from the seal whether more follows.

use std::{fmt, sync::Arc};

use serde::{
    Deserialize, Deserializer, Serialize, Serializer,
    de::{self, MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer},
    ser::SerializeStruct,
};

use super::{
    Certificate,
    ancestry::Ancestry,
    certificate::{Seal, Share},
};
use crate::Digest;

const NAME: &str = "Certificate";
const FIELDS: [&str; 3] = ["seal", "path", "later"];

#[derive(Deserialize)]
struct Fields {
    seal: Seal,
    path: Vec<Digest>,
    #[serde(default, deserialize_with = "present")]
    later: Option<Later>,
}

/// The ancestry comes first, as it starts with a version.
type Later = (Arc<Ancestry>, Vec<Share>);

fn present<'de, D: Deserializer<'de>>(deserializer: D) -> Result<Option<Later>, D::Error> {
    Later::deserialize(deserializer).map(Some)
}

impl Serialize for Certificate {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        let Some(ancestry) = &self.ancestry else {
            let mut fields = serializer.serialize_struct(NAME, 2)?;
            fields.serialize_field(FIELDS[0], &self.seal)?;
            fields.serialize_field(FIELDS[1], &self.path)?;
            return fields.end();
        };
        let (claim, shares) = (self.seal.claim, Vec::new());
        let mut fields = serializer.serialize_struct(NAME, 3)?;
        fields.serialize_field(FIELDS[0], &Seal { claim, shares })?;
        fields.serialize_field(FIELDS[1], &self.path)?;
        fields.serialize_field(FIELDS[2], &(ancestry, &self.seal.shares))?;
        fields.end()
    }
}

impl<'de> Deserialize<'de> for Certificate {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Certificate, D::Error> {
        let Fields {
            mut seal,
            path,
            later,
        } = deserializer.deserialize_struct(NAME, &FIELDS, FieldsVisitor)?;
        let (ancestry, shares) = later.unzip();
        seal.shares.extend(shares.into_iter().flatten());
        Ok(Certificate {
            seal: Arc::new(seal),
            path,
            ancestry,
        })
    }
}

struct FieldsVisitor;

impl<'de> Visitor<'de> for FieldsVisitor {
    type Value = Fields;

    fn expecting(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("a block's certificate")
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Fields, A::Error> {
        let missing = |index: usize| <A::Error as de::Error>::missing_field(FIELDS[index]);
        let seal: Seal = fields.next_element()?.ok_or_else(|| missing(0))?;
        let path = fields.next_element()?.ok_or_else(|| missing(1))?;
        let later = match seal.shares.is_empty() {
            true => Some(fields.next_element()?.ok_or_else(|| missing(2))?),
            false => None,
        };
        Ok(Fields { seal, path, later })
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Fields, A::Error> {
        Fields::deserialize(MapAccessDeserializer::new(fields))
    }
}
