{
  imports = [ ./listener.nix ./mcp.nix ./schedules.nix ./webhook.nix ];
}
