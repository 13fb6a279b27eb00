{
  services.openssh.enable = true;
  users.users.backup.home = "/srv/backup";
}
