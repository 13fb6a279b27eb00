{ pkgs, ... }:
{
  environment.systemPackages = [ pkgs.unrar ];
}
