# The R peers' side of each workload.
#   Rscript peers.R FUNCTION PACKAGE FOLDER CALLS [NAME=SIZE ...]
# Reads FOLDER/*.csv, and writes times and answers to FOLDER/out.txt, one named line each.

covariates <- paste0("x", 1:5)
model <- reformulate(covariates, "y")

survey_regression <- function(frames, sizes) {
  design <- svydesign(~psu, strata = ~stratum, weights = ~w, data = frames$sample)
  design <- as.svrepdesign(design, type = "subbootstrap", replicates = sizes$replicates)
  fit <- svyglm(model, design)
  means <- cbind(1, as.matrix(frames$means[covariates]))
  list(estimate = means %*% coef(fit), se = sqrt(rowSums((means %*% vcov(fit)) * means)))
}

lme4_fit <- function(frames, sizes) {
  fit <- lmer(update(model, ~ . + (1 | domain)), frames$sample)
  list(variances = as.data.frame(VarCorr(fit))$vcov)
}

arguments <- commandArgs(trailingOnly = TRUE)
package <- arguments[2]
folder <- arguments[3]
if (!requireNamespace(package, quietly = TRUE)) quit(status = 3)
suppressMessages(library(package, character.only = TRUE))
pairs <- strsplit(arguments[-(1:4)], "=")
sizes <- setNames(lapply(pairs, function(p) as.numeric(p[2])), sapply(pairs, `[`, 1))
files <- list.files(folder, "[.]csv$")
frames <- setNames(lapply(file.path(folder, files), read.csv), sub("[.]csv$", "", files))

set.seed(0)
seconds <- numeric()
for (call in seq_len(as.integer(arguments[4]))) {
  seconds[call] <- system.time(answer <- get(arguments[1])(frames, sizes))[["elapsed"]]
}
status <- if (file.exists("/proc/self/status")) readLines("/proc/self/status") else "VmHWM: 0"
peak <- as.numeric(gsub("[^0-9]", "", grep("^VmHWM", status, value = TRUE))) * 1024
out <- c(list(version = packageDescription(package)$Version, seconds = seconds, peak = peak), answer)
lines <- paste(names(out), sapply(out, function(values) paste(c(values), collapse = " ")))
writeLines(lines, file.path(folder, "out.txt"))
