# Writes the files beside it: Rscript write.R. It needs the packages haven and bit64.
visits <- data.frame(
  id = c("007", "Zo\u00eb", NA),
  down = 3:1,
  count = c(1L, NA, 3L),
  kg = c(61.5, NA, NaN),
  ill = c(TRUE, NA, FALSE),
  arm = factor(c("drug", NA, "placebo"), c("placebo", "drug")),
  visit = ordered(c("pre", "post", "pre"), c("pre", "post")),
  day = as.Date(c("1970-01-02", NA, "2020-01-01")),
  seen = as.POSIXct(c("1970-01-01 13:00", NA, "1970-01-03 01:00"), tz = "Europe/Paris"),
  gap = as.difftime(c(1, NA, 2), units = "weeks"),
  long = bit64::as.integer64(c("9007199254740993", "1", "2")),
  text = as.character(c(10L, NA, 30L)),
  row.names = c("a", "b", "c")
)
visits$month <- haven::labelled_spss(c(6, 99, 12), c(middle = 6, end = 12), na_values = 99)
visits$scaled <- scale(1:3)
visits$shape <- list(1, 1:2, "a")
saveRDS(visits, "visits.rds")
saveRDS(visits, "ascii.rds", ascii = TRUE, version = 2)
model <- function(x) x
save(visits, model, file = "visits.rda", compress = "xz")

counts <- matrix(1:6, 2, dimnames = list(c("s1", "s2"), c("ASV1", "ASV2", "ASV3")))
study <- list(
  taxa = matrix(c("A", "A", NA), dimnames = list(colnames(counts), "Genus")),
  sheet = data.frame(host = 1, day = c(0, 7), row.names = c("s1", "s2"))
)
save(counts, study, file = "study.rda", compress = "bzip2")
