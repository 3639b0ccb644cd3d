terraform {
  backend "gcs" {}
}

locals {
  environments = yamldecode(file("${path.module}/../environments.yaml"))
}

# terraform_data stands in for Google's resources, so that the example runs with nothing to download.
resource "terraform_data" "project" {
  for_each = local.environments
  input    = "example-${each.key}"
}

output "projects" {
  value = { for name, project in terraform_data.project : name => project.output }
}

output "ranges" {
  value = { for name, environment in local.environments : name => environment.range }
}
