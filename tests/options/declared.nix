# Every option that the given modules declare, those of submodules included, as a list.
let
  inherit (builtins) attrNames concatMap concatStringsSep isAttrs isFunction isList isPath;
  lib = import ./lib.nix;
  arguments = {
    inherit lib;
    name = "<name>";
    config = { };
    pkgs.formats.toml = _: { type.description = "TOML values"; };
  };
  # Any other argument is for a module's `config`, or for a default that has a defaultText.
  call = module: module (builtins.mapAttrs (name: _: throw "A declaration needs ${name}. Give it a defaultText.")
    (builtins.functionArgs module) // arguments);

  inModule = path: module:
    if isPath module then inModule path (import module)
    else if isFunction module then inModule path (call module)
    else concatMap (inModule path) (module.imports or [ ]) ++ inTree path (module.options or { });

  inTree = path: tree:
    if tree ? isOption then inOption path tree
    else concatMap (name: inTree (path ++ [ name ]) tree.${name}) (attrNames tree);

  # One without a description only extends a declaration in another module.
  inOption = path: option:
    (if option ? description && option.visible or true != false && !(option.internal or false) then [ (describe path option) ] else [ ])
    ++ concatMap (inModule (path ++ option.type.steps or [ ])) (option.type.modules or [ ]);

  describe = path: option: {
    name = concatStringsSep "." path;
    inherit (option) description;
    type = option.type.description;
    default =
      if option ? defaultText then code option.defaultText
      else if option ? default then code { text = show option.default; }
      else null;
    example = if option ? example then code { text = option.example.text or (show option.example); } else null;
  };

  code = value: value.markdown or "`${value.text or value}`";

  show = value:
    if isList value then toString ([ "[" ] ++ map show value ++ [ "]" ])
    else if isAttrs value then toString ([ "{" ] ++ map (name: "${name} = ${show value.${name}};") (attrNames value) ++ [ "}" ])
    else builtins.toJSON value;
in
concatMap (inModule [ ])
