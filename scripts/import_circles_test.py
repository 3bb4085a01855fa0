"""Plants circles in small crates, to show that `import_circles.py` finds them and nothing else."""

import tempfile
import unittest
from pathlib import Path

from import_circles import circles


def count(**files: str) -> int:
    """The circles in a crate of these files. `a__b` stands for `a/b.rs`."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            path = Path(folder, name.replace("__", "/") + ".rs")
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)
        return len(list(circles(Path(folder, "lib.rs"))))


def count_with(b: str) -> int:
    """The circles in a crate where `a` uses `b`, and `b` also has this code."""
    lib = "mod a; mod b; pub use a::{A, A as Alias}; pub use b::B;"
    return count(lib=lib, a="use crate::B; pub struct A(B);", b=f"pub struct B; {b}")


class Circles(unittest.TestCase):
    def test_every_way_to_name_an_item_closes_a_circle(self) -> None:
        for code in [
            "use crate::a::A;",
            "use crate::{Alias as _};",
            "use super::*; fn f(_: A) {}",
            "use super::a::{self}; fn f(_: a::A) {}",
            "pub use crate::A; fn f(_: A) {}",
            "fn f() { use crate::a::{A}; }",
            "fn f() -> Vec<crate::A> { todo!() }",
            "mod inner { impl super::super::A {} }",
        ]:
            with self.subTest(code):
                self.assertEqual(count_with(code), 1)

    def test_comments_strings_tests_and_re_exports_import_nothing(self) -> None:
        for code in [
            "/// [`crate::A`]\nfn f() {}",
            'fn f() { (\'"\', "crate::A", r#"" crate::A"#); }',
            "#[cfg(test)] mod tests { use crate::A; }",
            "pub use crate::A;",
            "use other::A; fn f(_: A) {}",
        ]:
            with self.subTest(code):
                self.assertEqual(count_with(code), 0)

    def test_folders_make_a_circle_even_if_their_files_do_not(self) -> None:
        found = count(
            lib="mod a; mod b;",
            a__mod="pub mod top; pub mod bottom;",
            a__top="use crate::b::Middle;",
            a__bottom="pub struct Bottom;",
            b="pub struct Middle(crate::a::bottom::Bottom);",
        )
        self.assertEqual(found, 1)

    def test_a_module_and_its_child_make_a_circle(self) -> None:
        found = count(lib="mod a; struct Root(a::A);", a="pub struct A(Box<super::Root>);")
        self.assertEqual(found, 1)


if __name__ == "__main__":
    unittest.main()
