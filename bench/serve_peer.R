# The R side of bench.peers.OutsidePeer, which describes the exchange.

answer <- function(...) {
  cat("\n@", ..., "\n")
  flush(stdout())
}

read_array <- function(path) {
  numbers <- readBin(path, "double", file.size(path) / 8)
  header <- seq_len(numbers[1] + 1)
  if (numbers[1] > 1) array(numbers[-header], numbers[header[-1]]) else numbers[-header]
}

read_input <- function(path) {
  x <- read_array(path)
  if (endsWith(path, ".dense")) return(x)
  Matrix::sparseMatrix(x[-1, 1] + 1, x[-1, 2] + 1, x = x[-1, 3], dims = x[1, 1:2])
}

write_array <- function(value, name) {
  value <- if (isS4(value)) as.matrix(value) else as.array(value)
  writeBin(as.double(c(length(dim(value)), dim(value), value)), paste0(name, ".out"))
}

package <- commandArgs(trailingOnly = TRUE)
if (!suppressMessages(require(package, character.only = TRUE, quietly = TRUE))) {
  answer("missing")
  quit()
}
scope <- new.env()
for (path in list.files(pattern = "[.](dense|sparse)$")) {
  scope[[tools::file_path_sans_ext(path)]] <- read_input(path)
}
invisible(eval(parse("setup.code"), scope))
timed <- parse("timed.code")
answer(format(packageVersion(package)))

requests <- file("stdin", "r")
while (length(readLines(requests, 1))) {
  cpu <- proc.time()
  wall <- Sys.time()
  eval(timed, scope)
  answer(as.double(Sys.time() - wall, units = "secs"), sum((proc.time() - cpu)[1:2]))
}

result <- eval(parse("result.code"), scope)
if (!is.list(result)) result <- list(`_` = result)
for (name in names(result)) write_array(result[[name]], name)
answer("done")
