{
  imports = [ ./builder.nix ./fleet.nix ./listener.nix ./mcp.nix ./schedules.nix ./webhook.nix ];
}
