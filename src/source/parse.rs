//! Parses a statement with tree-sitter's grammars for C and C++, and reduces its tree to an [`Expr`].

use std::ops::ControlFlow;

use tree_sitter::{Node, ParseOptions, ParseState, Parser, Tree};

use super::Dialect;
use super::prepare::{Aside, Prepared};
use super::syntax::{Expr, Position, Statement, TypeBase, TypeName};
use super::tokens::Token;

/// An expression that nests deeper is not read, which bounds every recursion over one.
const DEEPEST: u32 = 200;
/// The parser reports after each hundred steps. Text that takes more reports than one for these many bytes is no C.
const BYTES_PER_REPORT: usize = 4;
const CASTS: [&str; 4] = ["static_cast", "reinterpret_cast", "const_cast", "dynamic_cast"];

#[derive(Default)]
pub struct Parsers([Option<Parser>; 2]);

impl Parsers {
    pub fn tree(&mut self, dialect: Dialect, text: &str) -> Option<Tree> {
        let parser = self.0[dialect as usize].get_or_insert_with(|| {
            let grammar = if dialect == Dialect::C { tree_sitter_c::LANGUAGE } else { tree_sitter_cpp::LANGUAGE };
            let mut parser = Parser::new();
            parser.set_language(&grammar.into()).expect("the grammar suits the parser");
            parser
        });
        let mut reports = 0..64 + text.len() / BYTES_PER_REPORT;
        let mut go_on = |_: &ParseState| reports.next().map_or(ControlFlow::Break(()), |_| ControlFlow::Continue(()));
        let options = ParseOptions::new().progress_callback(&mut go_on);
        parser.reset();
        parser.parse_with_options(&mut |at, _| text.as_bytes().get(at..).unwrap_or_default(), None, Some(options))
    }

    pub fn statement(
        &mut self,
        dialect: Dialect,
        tokens: &[Token],
        is_type: &dyn Fn(&str) -> bool,
    ) -> Option<Statement> {
        Context { parsers: self, dialect, is_type, depth: 0 }.code(tokens).map(Statement)
    }
}

struct Context<'a> {
    parsers: &'a mut Parsers,
    dialect: Dialect,
    is_type: &'a dyn Fn(&str) -> bool,
    depth: u32,
}

impl Context<'_> {
    /// Statements, or the head of one.
    fn code(&mut self, tokens: &[Token]) -> Option<Expr> {
        self.within("void f() { ", tokens, "; }")
    }

    fn within(&mut self, opening: &str, tokens: &[Token], closing: &str) -> Option<Expr> {
        let prepared = Prepared::new(opening, tokens, closing, self.is_type);
        let tree = self.parsers.tree(self.dialect, &prepared.text).filter(|tree| !tree.root_node().has_error())?;
        let body = tree.root_node().named_child(0)?.child_by_field_name("body")?;
        Lowering { context: self, prepared: &prepared }.expr(body)
    }

    /// The argument of `typeof` or `sizeof`, which is a type or an expression.
    fn type_of(&mut self, tokens: &[Token]) -> Option<TypeName> {
        const STARTS_TYPE: [&str; 8] =
            ["struct", "union", "enum", "const", "volatile", "typeof", "decltype", "unsigned"];
        let first = tokens.first()?;
        if STARTS_TYPE.contains(&first.text.trim_matches('_')) || first.is_word() && (self.is_type)(&first.text) {
            let Expr::Cast(ty, _) = self.within("void f() { (const ", tokens, ") 0; }")? else { return None };
            return Some(ty);
        }
        let base = TypeBase::Of(self.within("void f() { 0, ", tokens, "; }")?.into());
        Some(TypeName { base, pointers: 0, is_reference: false })
    }
}

struct Lowering<'a, 'c> {
    context: &'a mut Context<'c>,
    prepared: &'a Prepared<'a>,
}

const UNKNOWN: TypeName = TypeName { base: TypeBase::Unknown, pointers: 0, is_reference: false };

fn children(node: Node) -> Vec<Node> {
    match node.named_child_count() {
        // A cursor costs an allocation.
        0 => Vec::new(),
        1 => Vec::from_iter(node.named_child(0)),
        _ => node.named_children(&mut node.walk()).collect(),
    }
}

impl<'a> Lowering<'a, '_> {
    fn text(&self, node: Node) -> &'a str {
        &self.prepared.text[node.byte_range()]
    }

    /// A name with spaces only between its words.
    fn name(&self, node: Node) -> String {
        let is_wordlike = |it: char| it.is_alphanumeric() || it == '_';
        self.text(node).split(' ').fold(String::new(), |name, token| {
            let gap = if name.ends_with(is_wordlike) && token.starts_with(is_wordlike) { " " } else { "" };
            name + gap + token
        })
    }

    fn at(&self, node: Node) -> Position {
        self.prepared.position(node.start_byte())
    }

    fn field(&mut self, node: Node, name: &str) -> Option<Box<Expr>> {
        self.expr(node.child_by_field_name(name)?).map(Box::new)
    }

    fn all(&mut self, node: Node) -> Option<Vec<Expr>> {
        children(node).into_iter().map(|child| self.expr(child)).collect()
    }

    fn expr(&mut self, node: Node) -> Option<Expr> {
        self.context.depth = Some(self.context.depth + 1).filter(|depth| *depth < DEEPEST)?;
        let expr = self.lower(node);
        self.context.depth -= 1;
        expr
    }

    fn lower(&mut self, node: Node) -> Option<Expr> {
        let kind = node.kind();
        let sign = kind.ends_with("_expression").then(|| node.child_by_field_name("operator")).flatten();
        let (operator, at) = sign.map_or(("", self.at(node)), |sign| (self.text(sign), self.at(sign)));
        Some(match kind {
            "identifier" | "qualified_identifier" | "template_function" | "this" => self.named(node),
            "number_literal" => number(self.text(node)).map_or(Expr::Other(Vec::new()), Expr::Number),
            "field_expression" => {
                let name = node.child_by_field_name("field")?;
                let (of, at) = (self.field(node, "argument")?, [at, self.at(name)]);
                Expr::Member { of, name: self.name(name), is_arrow: operator == "->", at }
            }
            "pointer_expression" if operator == "&" => Expr::Address(self.field(node, "argument")?),
            "pointer_expression" => Expr::Deref(self.field(node, "argument")?, at),
            "subscript_expression" => {
                let index = node.child_by_field_name("index").or(node.child_by_field_name("indices"))?;
                let (of, at) = (self.field(node, "argument")?, [at, self.at(node.child(1)?)]);
                Expr::Index { of, index: self.expr(index)?.into(), at }
            }
            "cast_expression" => {
                Expr::Cast(self.described(node.child_by_field_name("type")?), self.field(node, "value")?)
            }
            "call_expression" => self.call(node)?,
            "binary_expression" if ["+", "-", "*", "<<"].contains(&operator) => {
                Expr::Arithmetic(operator.chars().next()?, self.field(node, "left")?, self.field(node, "right")?)
            }
            "unary_expression" if operator == "-" => {
                Expr::Arithmetic('-', Expr::Number(0).into(), self.field(node, "argument")?)
            }
            "assignment_expression" => {
                let (target, value) = (self.field(node, "left")?, self.field(node, "right")?);
                Expr::Assign { target, value, updates: operator != "=", at }
            }
            "update_expression" => {
                Expr::Assign { target: self.field(node, "argument")?, value: Expr::Number(1).into(), updates: true, at }
            }
            "declaration" => self.declaration(node)?,
            "compound_statement"
            | "expression_statement"
            | "parenthesized_expression"
            | "comma_expression"
            | "condition_clause"
            | "subscript_argument_list" => {
                let mut all = self.all(node)?;
                all.retain(|it| *it != Expr::Sequence(Vec::new()));
                if all.len() == 1 { all.pop()? } else { Expr::Sequence(all) }
            }
            "initializer_list" => Expr::List(self.all(node)?),
            "new_expression" => Expr::New(self.all(node)?),
            "type_definition" | "alias_declaration" => Expr::Opaque,
            "sizeof_expression" | "lambda_expression" | "type_descriptor" => Expr::Other(Vec::new()),
            _ => Expr::Other(self.all(node)?),
        })
    }

    fn named(&mut self, node: Node) -> Expr {
        match self.prepared.aside(self.text(node)) {
            None => Expr::Name(self.name(node), self.at(node)),
            Some(Aside::SizeOf(tokens)) => Expr::SizeOf(self.context.type_of(tokens).unwrap_or(UNKNOWN)),
            Some(Aside::OffsetOf(ty, member)) => {
                let path = member.iter().filter(|it| !it.is(".")).map(|it| it.text.to_string()).collect();
                Expr::OffsetOf(self.context.type_of(ty).unwrap_or(UNKNOWN), path)
            }
            Some(Aside::Assembly) => Expr::Assembly,
            Some(Aside::Constant) => Expr::Other(Vec::new()),
            Some(Aside::Opaque | Aside::TypeOf(_)) => Expr::Opaque,
        }
    }

    fn call(&mut self, node: Node) -> Option<Expr> {
        let callee = node.child_by_field_name("function")?;
        let mut arguments = self.all(node.child_by_field_name("arguments")?)?;
        let template = callee.child_by_field_name("name").filter(|_| callee.kind() == "template_function");
        if template.is_some_and(|name| CASTS.contains(&self.text(name))) {
            let ty = self.described(callee.child_by_field_name("arguments")?.named_child(0)?);
            return Some(Expr::Cast(ty, arguments.pop()?.into()));
        }
        Some(Expr::Call(self.expr(callee)?.into(), arguments))
    }

    fn declaration(&mut self, node: Node) -> Option<Expr> {
        let declarators: Vec<_> = node.children_by_field_name("declarator", &mut node.walk()).collect();
        let mut all = Vec::new();
        for declarator in declarators {
            let value = declarator.child_by_field_name("value").or(node.child_by_field_name("value"));
            let value = match value {
                Some(value) => Some(self.expr(value)?.into()),
                None => None,
            };
            let (ty, name) = self.declared(node.child_by_field_name("type")?, Some(declarator));
            all.push(Expr::Declare { name: name.unwrap_or_default().into(), ty, value });
        }
        Some(Expr::Other(all))
    }

    fn described(&mut self, descriptor: Node) -> TypeName {
        let declarator = descriptor.child_by_field_name("declarator");
        descriptor.child_by_field_name("type").map_or(UNKNOWN, |base| self.declared(base, declarator).0)
    }

    /// The type that a declarator makes of a base, and the name that it declares.
    fn declared(&mut self, base: Node, mut declarator: Option<Node>) -> (TypeName, Option<&'a str>) {
        let mut ty = match self.prepared.aside(self.text(base)) {
            Some(Aside::TypeOf(tokens)) => self.context.type_of(tokens).unwrap_or(UNKNOWN),
            None if base.child_by_field_name("body").is_none() => {
                TypeName { base: TypeBase::Named(self.name(base)), ..UNKNOWN }
            }
            _ => UNKNOWN,
        };
        while let Some(node) = declarator {
            match node.kind().trim_start_matches("abstract_") {
                "identifier" => return (ty, Some(self.text(node))),
                "pointer_declarator" => ty.pointers = ty.pointers.saturating_add(1),
                "reference_declarator" => ty.is_reference = true,
                // Of a pointer to a function or to an array, it is enough to know that it is a pointer.
                "function_declarator" | "array_declarator" => ty = UNKNOWN,
                _ => {}
            }
            let inner =
                || children(node).into_iter().find(|it| it.kind().ends_with("declarator") || it.kind() == "identifier");
            declarator = node.child_by_field_name("declarator").or_else(inner);
        }
        (ty, None)
    }
}

fn number(text: &str) -> Option<i64> {
    let digits = text.trim_end_matches(['u', 'U', 'l', 'L']).to_ascii_lowercase();
    let (digits, radix) = match (digits.strip_prefix("0x"), digits.strip_prefix("0b")) {
        (Some(rest), _) => (rest, 16),
        (_, Some(rest)) => (rest, 2),
        _ => (&*digits, if digits.starts_with('0') { 8 } else { 10 }),
    };
    u64::from_str_radix(digits, radix).ok().map(|it| it as i64)
}
