//! Compiles a script's text, after a look at its tokens.
//!
//! The compiler limits nesting, but builds `1 + 1 + …` and `a.b.c…` into trees of any depth, and
//! then recurses over them. Some of its work also grows faster than the text.

use std::rc::Rc;

use rilua::{
    LuaError, Val,
    compiler::{
        compile,
        lexer::Lexer,
        token::{Span, Token},
    },
    error::SyntaxError,
    vm::{
        closure::{Closure, LuaClosure},
        proto::Proto,
    },
};

use super::vm::{Lua, Vm};

/// Of operators, calls, fields, brackets and blocks, within one another.
const MAX_DEPTH: usize = 250;

/// The inside of one bracket or block.
#[derive(Default)]
struct Level {
    is_function: bool,
    /// The operators and suffixes of the expression so far.
    chain: usize,
    /// The depth of the deepest bracket within that expression.
    inner: usize,
    /// The depth of the deepest expression before it.
    deepest: usize,
}

impl Level {
    fn end_expression(&mut self) -> usize {
        self.deepest = self.deepest.max(self.chain + self.inner);
        (self.chain, self.inner) = (0, 0);
        self.deepest
    }
}

/// An upper bound on the depth of the tree that the tokens so far will make.
#[derive(Default)]
struct Depth {
    current: Level,
    outer: Vec<Level>,
    functions: usize,
    after_operand: bool,
}

impl Depth {
    fn open(&mut self, is_function: bool) {
        self.functions += usize::from(is_function);
        self.outer.push(std::mem::take(&mut self.current));
        self.current.is_function = is_function;
    }

    fn close(&mut self) {
        if let Some(outer) = self.outer.pop() {
            let mut closed = std::mem::replace(&mut self.current, outer);
            self.functions -= usize::from(closed.is_function);
            self.current.inner = self.current.inner.max(closed.end_expression() + 1);
        }
    }

    /// Returns whether it is still within the limit.
    fn see(&mut self, token: &Token) -> bool {
        use Token::*;
        let suffix = usize::from(self.after_operand);
        match token {
            Char(b'(' | b'[' | b'{') => {
                self.current.chain += suffix;
                self.open(false);
            }
            Function => self.open(true),
            Do | If | Repeat => {
                self.current.end_expression();
                self.open(false);
            }
            Char(b')' | b']' | b'}') | End | Until => self.close(),
            Str(_) => self.current.chain += suffix,
            // A name right behind an operand starts the next statement.
            Name(_) if suffix == 0 => {}
            Name(_)
            | Char(b',' | b';' | b'=')
            | Local
            | Return
            | Then
            | Else
            | ElseIf
            | For
            | While => {
                self.current.end_expression();
            }
            Number(_) | Nil | True | False | Dots | Break | In | Eos => {}
            _ => self.current.chain += 1,
        }
        self.after_operand = matches!(
            token,
            Name(_)
                | Number(_)
                | Str(_)
                | Nil
                | True
                | False
                | Dots
                | End
                | Char(b')' | b']' | b'}')
        );
        self.outer.len() + self.current.chain + self.current.inner <= MAX_DEPTH
    }
}

/// Charges for compiling, and finds each number that starts an exponent, with its length.
fn survey(vm: &Vm, text: &[u8], name: &str) -> Lua<Vec<(Span, usize)>> {
    vm.spend(2 * text.len())?;
    let (mut lexer, mut depth) = (Lexer::new(text, name), Depth::default());
    let (mut exponents, mut in_exponent, mut jumps) = (Vec::new(), false, 0);
    // The compiler stops at the same error, or before.
    while let Ok((token, span)) = lexer.next() {
        // A name is sought among the locals of each function around it, and a jump joins a list.
        vm.spend(96 + 96 * depth.functions + name.len() / 8)?;
        match token {
            Token::Eos => break,
            Token::Break | Token::ElseIf => {
                jumps += 1;
                vm.spend(2 * jumps)?;
            }
            Token::Number(_) if in_exponent => {
                exponents.push((span, lexer.last_token_text().len()))
            }
            _ => {}
        }
        in_exponent =
            token == Token::Char(b'^') || in_exponent && matches!(token, Token::Char(b'(' | b'-'));
        if !depth.see(&token) {
            return Err(LuaError::Syntax(SyntaxError {
                message: "chunk has too many syntax levels".into(),
                source: name.into(),
                line: span.line,
                raw_message: None,
            }));
        }
    }
    Ok(exponents)
}

/// The compiler would work out a power of two constants with the platform's `pow`, whose last
/// digit varies. `2 ^ (0.5 or 0)` means the same as `2 ^ 0.5`, and is left for the hook.
fn defer_powers(text: &[u8], exponents: &[(Span, usize)]) -> Option<Vec<u8>> {
    let (mut out, mut copied) = (Vec::new(), 0);
    let (mut line, mut line_start) = (1, 0);
    for (span, len) in exponents {
        while line < span.line {
            line_start += text[line_start..]
                .iter()
                .position(|byte| b"\r\n".contains(byte))?;
            let pair = matches!(text[line_start..], [b'\r', b'\n', ..] | [b'\n', b'\r', ..]);
            (line, line_start) = (line + 1, line_start + 1 + usize::from(pair));
        }
        let start = line_start + span.column as usize - 1;
        out.extend(
            [
                text.get(copied..start)?,
                b"(",
                text.get(start..start + len)?,
                b" or 0)",
            ]
            .concat(),
        );
        copied = start + len;
    }
    out.extend(&text[copied..]);
    Some(out)
}

fn intern_constants(vm: &mut Vm, proto: &mut Proto) -> Lua<()> {
    vm.shared.code.update(|code| code + proto.code.len());
    vm.state.gc.gc_state.total_bytes += 256 + 8 * proto.code.len() + 16 * proto.constants.len();
    for (index, bytes) in std::mem::take(&mut proto.string_pool) {
        proto.constants[index as usize] = vm.string(bytes)?;
    }
    (proto.protos.iter_mut()).try_for_each(|inner| intern_constants(vm, Rc::make_mut(inner)))
}

/// The function that `text` is. Bytecode is never loaded: to the compiler it is a syntax error.
pub(super) fn load(vm: &mut Vm, text: &[u8], name: &str) -> Lua<Val> {
    let exponents = survey(vm, text, name)?;
    let mut proto = compile(text, name)?;
    if !exponents.is_empty() {
        proto = compile(
            &defer_powers(text, &exponents).ok_or(LuaError::ErrorHandler)?,
            name,
        )?;
    }
    intern_constants(vm, Rc::make_mut(&mut proto))?;
    let closure = Closure::Lua(LuaClosure::new(proto, vm.state.global));
    Ok(Val::Function(vm.state.gc.alloc_closure(closure)))
}
