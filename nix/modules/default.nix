{
  imports = [ ./listener.nix ];
}
