# As much of nixpkgs' lib as it takes to declare our options, so that reading them needs no nixpkgs.
# A type is only its description, and the modules inside it. If a declaration uses more of lib, add that here.
let
  named = description: { inherit description; };
  around = words: inner: inner // { description = "${words} ${inner.description}"; };
  holding = words: step: inner: around words inner // { steps = [ step ] ++ inner.steps or [ ]; };
  anyOf = descriptions: named (builtins.concatStringsSep " or " descriptions);
in
rec {
  id = value: value;
  mkOption = option: option // { isOption = true; };
  mkEnableOption = what: mkOption { type = types.bool; default = false; description = "Whether to enable ${what}."; };
  literalExpression = text: { inherit text; };
  literalMD = text: { markdown = text; };
  optionalAttrs = condition: attrs: if condition then attrs else { };

  types = rec {
    bool = named "boolean";
    int = named "integer";
    ints = { positive = named "positive integer"; unsigned = named "integer from 0"; };
    port = named "port";
    str = named "string";
    nonEmptyStr = str;
    strMatching = _: str;
    lines = named "lines";
    path = named "path";
    package = named "package";
    enum = values: anyOf (map (value: "`${builtins.toJSON value}`") values);
    oneOf = all: anyOf (map (type: type.description) all);
    either = a: b: oneOf [ a b ];
    coercedTo = from: _: to: either from to;
    nullOr = id;
    listOf = holding "list of" "*";
    attrsOf = holding "set of" "<name>";
    submodule = module: named "submodules" // { modules = if builtins.isList module then module else [ module ]; };
  };
}
