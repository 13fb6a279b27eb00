{
  imports = [ ./builder.nix ./fleet.nix ./listener.nix ./mcp.nix ./schedules.nix ./secrets.nix ./webhook.nix ];
}
