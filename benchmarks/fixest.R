# R's fixest on one design, timed as contenders.py times the others.
suppressMessages(library(fixest))
arguments <- setNames(as.list(commandArgs(TRUE)), c("folder", "formula", "cluster", "family"))
setFixest_nthreads(0)
setFixest_notes(FALSE)

files <- list.files(arguments$folder, full.names = TRUE)
data <- as.data.frame(lapply(setNames(files, tools::file_path_sans_ext(basename(files))), \(file) {
  whole <- tools::file_ext(file) == "int32"
  readBin(file, if (whole) "integer" else "double", file.size(file) / if (whole) 4 else 8)
}))
formula <- as.formula(gsub("C(", "factor(", arguments$formula, fixed = TRUE))
vcov <- if (nzchar(arguments$cluster)) as.formula(paste("~", arguments$cluster)) else "hetero"
fit <- if (arguments$family == "poisson") fepois else feols

times <- c()
while (
  if (length(times) < 3) sum(times, tail(times, 1)) < 24 else length(times) < 15 && sum(times) < 3
) {
  fitted <- NULL
  start <- Sys.time()
  fitted <- fit(formula, data, vcov = vcov)
  times <- c(times, as.numeric(Sys.time() - start, units = "secs"))
}
taubar <- mean(coef(fitted)[paste0("cell::", data$cell[data$treated == 1])])
peak <- as.numeric(gsub("\\D", "", grep("VmHWM", readLines("/proc/self/status"), value = TRUE)))
shape <- '{"seconds": %g, "first": %g, "peak": %.0f, "taubar": %.15g}\n'
cat(sprintf(shape, sort(times)[ceiling(length(times) / 2)], times[1], 1024 * peak, taubar))
