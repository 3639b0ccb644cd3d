variable "team" {
  type = string
}

output "labels" {
  value = { team = var.team, managed_by = "terraform" }
}
