# Runs the R and C++ blocks of a page of the manual, and checks what they leave behind.
page <- paste(readLines(commandArgs(trailingOnly = TRUE)), collapse = "\n")
blocks <- function(language) {
  pattern <- sprintf("(?s)(?<=```%s\n).*?(?=```)", language)
  regmatches(page, gregexpr(pattern, page, perl = TRUE))[[1]]
}
setwd(tempdir())
writeLines(blocks("cpp"), "kernels.cpp")
for (block in blocks("r")) eval(parse(text = block))

near <- function(a, b) length(a) == length(b) && max(abs(as.vector(a) - as.vector(b))) < 1e-4
with_integers <- nf$AutologisticNetwork(folds = 5L)$fit(panel, rng = 0L)
stopifnot(
  is.data.frame(edges), nrow(edges) > 0,
  identical(edges$estimate, with_integers$edges()$estimate),
  near(c(path$intercept[2], path$coef[2, ]), coef(glm(y ~ X, family = binomial))),
  lasso$converged, near(lasso$intercept, path$intercept), near(t(lasso$coef), path$coef),
  near(precision, nf$kernels$glasso(cor(X), 0.05)$precision),
  near(graphical_lasso(cor(X), 0), solve(cor(X))),
  grepl("both classes", tryCatch(logistic_lasso(X, 0 * y, 0.1), error = conditionMessage))
)
cat("The recipes give the results of Python, glm and solve.\n")
