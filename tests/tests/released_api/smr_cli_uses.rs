// Written by `scripts/released_api` from the last release. Do not edit.
use super::*;

use smr_cli as _;
