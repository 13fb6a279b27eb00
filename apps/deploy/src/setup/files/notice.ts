export const NOTICE = "# Written by hd-deploy init. Run it again instead of editing this file. It holds no secret.";
