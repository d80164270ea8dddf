table: object
dtrsm: object
dsyev: object
